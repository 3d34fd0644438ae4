"""The second stage: one fit of any transport model to the rays of all views, and the verdict on its result."""
