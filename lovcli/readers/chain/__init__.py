"""From the cells of a chain to its sound quotes, and the moment and spot they are valued on."""
