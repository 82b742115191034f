"""Colours for a dark room: nothing large is bright, and red means light or danger."""

import pyqtgraph as pg
from qtpy.QtGui import QColor, QPalette
from qtpy.QtWidgets import QApplication, QWidget

BACK, PANEL, WELL, LINE = "#16181c", "#202329", "#0c0d10", "#3a3f48"
TEXT, DIM = "#c9cdd4", "#8b919c"
ACCENT, GOOD, WARN, BAD = "#4ea1d3", "#5fb878", "#d9a441", "#f0706a"

_SHEET = f"""
QToolTip {{ color: {TEXT}; background: {PANEL}; border: 1px solid {LINE}; padding: 4px; }}
QGroupBox {{ border: 1px solid {LINE}; border-radius: 4px; margin-top: 9px; padding-top: 4px; }}
QGroupBox::title {{ subcontrol-origin: margin; left: 8px; padding: 0 4px; color: {DIM}; }}
QLineEdit, QPlainTextEdit, QTreeWidget, QTableWidget {{
    background: {WELL}; border: 1px solid {LINE}; border-radius: 3px; padding: 2px; }}
QLineEdit:focus {{ border-color: {ACCENT}; }}
QLineEdit:disabled {{ background: {BACK}; }}
QLineEdit[tone="bad"] {{ border-color: {BAD}; }}
QPushButton {{
    background: #2b2f37; border: 1px solid {LINE}; border-radius: 3px; padding: 4px 10px; }}
QPushButton:hover, QPushButton:focus {{ border-color: {ACCENT}; }}
QPushButton:pressed, QPushButton:checked {{ background: #24506b; }}
QPushButton[tone="main"] {{ background: #1d4259; font-weight: bold; padding: 7px 14px; }}
QPushButton[tone="main"]:checked {{ background: #7a4a12; }}
QPushButton:disabled {{ background: {BACK}; color: #5a606b; }}
QPushButton[tone="stop"] {{
    background: #a51d18; color: white; font-weight: bold; padding: 9px 20px; }}
QCheckBox::indicator:unchecked {{ background: {WELL}; border: 1px solid {DIM}; }}
QLabel[tone="dim"] {{ color: {DIM}; }}
QLabel[tone="good"] {{ color: {GOOD}; }}
QLabel[tone="warn"] {{ color: {WARN}; }}
QLabel[tone="bad"] {{ color: {BAD}; }}
QLabel[tone="guide"] {{ color: {ACCENT}; }}
QLabel[tone="title"] {{ font-weight: bold; }}
QLabel[tone^="lamp"] {{ font-weight: bold; border-radius: 4px; padding: 8px; }}
QLabel[tone="lamp-dark"] {{ background: #17301f; color: {GOOD}; }}
QLabel[tone="lamp-on"] {{ background: #c2410c; color: white; }}
QLabel[tone="lamp-warn"] {{ background: #4a3812; color: #f0c56a; }}
QLabel[tone="lamp-bad"] {{ background: #a51d18; color: white; }}
QFrame[tone^="card"] {{ border: 1px solid {LINE}; border-radius: 4px; }}
QFrame[tone="card-picked"] {{ background: {PANEL}; border-color: {ACCENT}; }}
QFrame[tone="strip-warn"] {{ background: #3a2d10; border-radius: 4px; }}
QFrame[tone="strip-bad"] {{ background: #4a1714; border-radius: 4px; }}
QProgressBar {{
    background: {WELL}; border: 1px solid {LINE}; border-radius: 3px; text-align: center; }}
QProgressBar::chunk {{ background: #24506b; }}
QProgressBar[tone="good"]::chunk {{ background: #27603a; }}
QProgressBar[tone="warn"]::chunk {{ background: #8a6417; }}
QProgressBar[tone="bad"]::chunk {{ background: #a51d18; }}
QTabWidget::pane {{ border: none; border-top: 1px solid {LINE}; }}
QTabBar::tab {{ padding: 5px 12px; color: {DIM}; border-bottom: 2px solid transparent; }}
QTabBar::tab:selected {{ color: {TEXT}; border-bottom-color: {ACCENT}; }}
QScrollArea {{ border: none; }}
"""


def apply(app: QApplication) -> None:
    app.setStyle("Fusion")
    palette, role = QPalette(QColor(PANEL), QColor(BACK)), QPalette.ColorRole
    colours = {role.Base: WELL, role.AlternateBase: PANEL, role.Highlight: "#24506b"}
    colours |= {role.PlaceholderText: "#6b717c", role.Link: ACCENT}
    texts = (role.Text, role.WindowText, role.ButtonText, role.HighlightedText)
    for key, colour in (colours | dict.fromkeys(texts, TEXT)).items():
        palette.setColor(key, QColor(colour))
    for key in texts:
        palette.setColor(QPalette.ColorGroup.Disabled, key, QColor("#5a606b"))
    app.setPalette(palette)
    app.setStyleSheet(_SHEET)
    pg.setConfigOptions(background=WELL, foreground=DIM, antialias=True)


def set_tone(widget: QWidget, tone: str) -> None:
    if widget.property("tone") != tone:
        widget.setProperty("tone", tone)
        widget.style().unpolish(widget)
        widget.style().polish(widget)
