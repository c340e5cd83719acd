"""What the report says of each model, by `settings.model`."""

# Each continues the sentence "The model was ...".
DESCRIPTIONS = {
    "paper": (
        "that of the original paper: an edge's link is a term shared by all subjects plus the "
        "inner product of two regions' subject-specific latent coordinates, whose mean follows the "
        "trait through Gaussian processes"
    ),
    "calibrated": (
        "the paper's latent-space model, extended with subject-level random effects in the latent "
        "space and in each block of edges, spike-and-slab effects of the trait on single edges "
        "with inclusion odds shared by region, and shrunken effects on whole blocks; each edge's "
        "curve was anchored at its mean fitted value"
    ),
}

# An adjective for the networks, and a sentence on the likelihood, by the cohort's family.
FAMILIES = {
    "binary": ("binary", "The link was each edge's log-odds."),
    "continuous": ("weighted", "Each edge was normal about its link, with its own noise level."),
    "count": (
        "count-valued",
        "Each count was the whole part of a log-normal variable, with its own noise level. Counts "
        "were averaged as log(1 + count).",
    ),
}

WARNINGS = {
    "paper": (
        "This run uses the original paper's model. It treats one person's regions as independent "
        "witnesses, so it reports effects for a shuffled trait about as often as for a real one, "
        "and it spreads a local effect over the brain. Use the default model for findings."
    ),
}
