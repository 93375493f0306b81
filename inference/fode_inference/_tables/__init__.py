"""The one table reader: bytes to a grid of cells, the grid to columns, columns to a table."""
