"""Files, the stored format and its versions. docs/deployment.md describes them."""
