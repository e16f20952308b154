"""The accuracy, the honesty and the speed of `Auto`."""
