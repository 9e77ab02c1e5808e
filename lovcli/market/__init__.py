"""Quotes as the market gives them: readers, cleaning, calendar, curves and dividends."""
