"""The M estimate under any convex loss, with or without absorbed factors."""
