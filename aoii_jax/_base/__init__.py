"""How an argument is checked, a duration read, a file written and a table of text printed."""
