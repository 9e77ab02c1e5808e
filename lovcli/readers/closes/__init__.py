"""From a table of daily prices to closes in today's shares: columns, bad ticks and splits."""
