"""From the user's files to staged cells, calendars and attributes."""
