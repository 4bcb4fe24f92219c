"""From fibres to neurons: weigh their pairs, part their graph by normalized cuts, and judge each.

A *piece* is one or more joined fibres.
"""
