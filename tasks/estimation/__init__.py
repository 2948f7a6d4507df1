"""The statistical model of a site, which the stages share: parameters, residuals and the fit."""
