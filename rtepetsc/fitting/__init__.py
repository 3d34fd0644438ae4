"""The second stage: fitting the forward model to the data, plane by plane, and judging the result."""
