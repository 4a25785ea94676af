"""M0: the aggregate model of one store, whose parts are its items' latent factors."""
