"""The saved format itself: for each class its name, its keys and its migrations.

A class may move and its attributes may be renamed, but the names and keys here change only with the format
version. Tests compare them with the kept files and with docs/reference/saved-sensors.md.
"""
