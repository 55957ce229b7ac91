"""The lower end for smooth costs, in any dimension: `solve`, in ever more test functions."""
