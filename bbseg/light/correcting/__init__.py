"""Making an odd stack a plain one: fluorescent, steady, in register and without drawings."""
