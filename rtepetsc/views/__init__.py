"""A view is one line of sources with its readings, in the forms that the two stages need."""
