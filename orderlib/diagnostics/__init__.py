"""The statistics that a report sets beside an order."""
