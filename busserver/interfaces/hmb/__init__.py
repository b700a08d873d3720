"""HMB, the protocol of httpmsgbus: sessions that hold cursors."""
