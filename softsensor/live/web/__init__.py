"""The engineer's page, with ``/health`` and ``/metrics``. It is rendered here, and needs no other site."""
