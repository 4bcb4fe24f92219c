"""The result: its layout, tables, edit log and checksums."""
