"""The steps that estimators share: passes, the sample, whitening, starts and exact ranking."""
