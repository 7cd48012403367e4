"""Ahrabi's likelihoods and estimators, which `jaxvarma.ahrabi` exports."""
