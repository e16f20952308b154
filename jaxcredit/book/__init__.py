"""The loan book, and the rules that its inputs must keep."""
