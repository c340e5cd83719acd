"""The works that a Methods paragraph may cite. docs/literature.md lists them too."""

# Each as it is cited in the text, and in full.
REFERENCES = {
    "Bell and McCaffrey, 2002": "Bell and McCaffrey (2002). Bias reduction in standard errors for "
    "linear regression with multi-stage samples. Survey Methodology.",
    "Beheshti et al., 2019": "Beheshti, Nugent, Potvin and Duchesne (2019). Bias-adjustment in "
    "neuroimaging-based brain age frameworks: a robust scheme. NeuroImage: Clinical.",
    "Benjamini and Hochberg, 1995": "Benjamini and Hochberg (1995). Controlling the false "
    "discovery rate: a practical and powerful approach to multiple testing. Journal of the Royal "
    "Statistical Society B.",
    "Chen and Qin, 2010": "Chen and Qin (2010). A two-sample test for high-dimensional data with "
    "applications to gene-set testing. The Annals of Statistics.",
    "Haufe et al., 2014": "Haufe, Meinecke, Görgen, Dähne, Haynes, Blankertz and Bießmann (2014). "
    "On the interpretation of weight vectors of linear models in multivariate neuroimaging. "
    "NeuroImage.",
    "Ledoit and Wolf, 2004": "Ledoit and Wolf (2004). A well-conditioned estimator for "
    "large-dimensional covariance matrices. Journal of Multivariate Analysis.",
    "Freedman and Lane, 1983": "Freedman and Lane (1983). A nonstochastic interpretation of "
    "reported significance levels. Journal of Business & Economic Statistics.",
    "Mitchell and Beauchamp, 1988": "Mitchell and Beauchamp (1988). Bayesian variable selection in "
    "linear regression. Journal of the American Statistical Association.",
    "Newton et al., 2004": "Newton, Noueiry, Sarkar and Ahlquist (2004). Detecting differential "
    "gene expression with a semiparametric hierarchical mixture method. Biostatistics.",
    "Polson et al., 2013": "Polson, Scott and Windle (2013). Bayesian inference for logistic "
    "models using Pólya-Gamma latent variables. Journal of the American Statistical Association.",
    "Pratt, 1961": "Pratt (1961). Length of confidence intervals. Journal of the American "
    "Statistical Association.",
    "Shen et al., 2017": "Shen, Finn, Scheinost, Rosenberg, Chun, Papademetris and Constable "
    "(2017). Using connectome-based predictive modeling to predict individual behavior from brain "
    "connectivity. Nature Protocols.",
    "Vehtari et al., 2021": "Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). "
    "Rank-normalization, folding, and localization: an improved R-hat for assessing convergence "
    "of MCMC. Bayesian Analysis.",
    "Wang et al., 2017": "Wang, Durante, Jung and Dunson (2017). Bayesian network-response "
    "regression. Bioinformatics.",
    "Westfall and Young, 1993": "Westfall and Young (1993). Resampling-based multiple testing. "
    "Wiley.",
    "Winkler et al., 2014": "Winkler, Ridgway, Webster, Smith and Nichols (2014). Permutation "
    "inference for the general linear model. NeuroImage.",
    "Zalesky et al., 2010": "Zalesky, Fornito and Bullmore (2010). Network-based statistic: "
    "identifying differences in brain networks. NeuroImage.",
}


def cited_in(text: str) -> list[str]:
    """The full reference of each work that the text cites."""
    return [whole for short, whole in REFERENCES.items() if short in text]
