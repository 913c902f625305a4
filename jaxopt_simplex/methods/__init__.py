"""One file a method, all on the protocol of `core.method`. Private."""
