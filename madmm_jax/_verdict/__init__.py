"""All that decides a status: residuals, the bound on the objective's error, certificates."""
