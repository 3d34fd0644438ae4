"""The second stage: one fit of any transport model, under any prior, to the rays of all views."""
