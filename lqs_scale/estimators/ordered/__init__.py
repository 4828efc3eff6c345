"""Estimators that weigh the sorted residuals, solved exactly by an LP or a MIP."""
