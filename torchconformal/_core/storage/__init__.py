"""Files, the stored format and its versions. docs/reference/format.md describes them."""
