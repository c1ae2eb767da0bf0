"""The live service: saved sensors run against a plant. It is used through ``softsensor live`` and ``pull``.

Data flows from ``connectors`` (OPC UA and SQL) through ``service`` (one block for each sensor) into ``state``
(the database), and back out to the plant. ``settings`` reads the file, and ``web`` is the page.
"""
