"""The numerics: arrays in, arrays or small frozen records out. No AnnData, no plots."""
