"""The report's figures, as the plain dicts that plotly.js takes.

Plotly's Python classes would check them, at many times the cost of making them; the tests do that.
Plotly reads tags in its labels, so text from a user's file goes only in a panel's title or a view's
name, which the page escapes and Plotly never sees.
"""
