"""The one loop that runs a model over a loader. It yields `Outputs`, and knows no option of the fit."""
