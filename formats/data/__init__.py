"""Reads surveillance data as agencies publish it. What could be read in two ways is asked.

A source becomes a grid of cells (`frames`, or `grammar.tables` for a file), then a table with one
time in each row (`layout`), whose times are read under one format (`times`), and then series
(`series`). `account` says what was done.
"""
