"""The dashboard: static files that call the REST API from the browser.

`pages` serves them. Start with `static/index.html` for the layout and `static/main.js` for the
scripts, of which each panel has its own.
"""
