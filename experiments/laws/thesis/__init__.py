"""The tables and figures of Huang (2009), chapters 2, 3 and 7."""
