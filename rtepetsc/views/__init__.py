"""A view is one rig with its readings, in the forms that the two stages need."""
