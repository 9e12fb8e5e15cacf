"""Dense linear algebra on leaves and thin factors. Only `lapack` calls LAPACK."""
