"""A fit in `uns`: its layout, migrations, and whether it still fits its object. Nothing is estimated here."""
