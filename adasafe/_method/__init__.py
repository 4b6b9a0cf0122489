"""The method: Algorithm 1 and its retries, the certificate, when to stop, and derivatives."""
