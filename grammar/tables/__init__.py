"""The one reader of users' tables: of data, of a model's tables and series, and of `--series`.

A text file (`grids`) or a workbook (`workbooks`) becomes a grid. `columns` puts its rows under a
header, and `cells` reads the numbers.
"""
