"""Whether the data need memory: the fractional model against ordinary ones with as much freedom."""
