"""The public functions that are not a fit. Each checks its request, and joins the layers below."""
