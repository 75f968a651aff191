"""The Gaussian mixture over the nodes: its moments, quantiles and draws."""
