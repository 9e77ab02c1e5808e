"""The former home of `contradictions`."""

from lovcli.localvol.diagnostics.arbitrage import contradictions

__all__ = ["contradictions"]
