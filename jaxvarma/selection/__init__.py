"""Order selection: differencing by tests, then orders by an information criterion."""
