"""The rule, the gate, both tests, and the one step that runs them."""
