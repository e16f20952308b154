"""The methods that pair a conditional law with an integrator."""
