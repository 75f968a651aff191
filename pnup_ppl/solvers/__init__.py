"""ODE filters. They know no distribution and no quadrature rule."""
