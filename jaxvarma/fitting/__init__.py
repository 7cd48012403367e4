"""One fit as a pure function, from its plan to plain arrays."""
