"""How an answer is put in words and in JSON.

`solve` and `sensitivity` are here with the objects that they return, since those print themselves.
The finding is done in `_solve`.
"""
