"""The sortable list of neurons."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from qtpy.QtCore import QAbstractTableModel, QItemSelection, QItemSelectionModel, Qt, Signal
from qtpy.QtGui import QColor, QMouseEvent
from qtpy.QtWidgets import QHeaderView, QTableView

from bbseg.files.folder import Table
from bbseg.kernels.columns import chosen
from bbseg.store.ome import neuron_colours
from bbseg.store.summary import KINDS

COLUMNS = {"Neuron": "neuron", "Size (µm³)": "voxels", "Confidence": "confidence", "✓": "checked"}
Role = Qt.ItemDataRole


class _Rows(QAbstractTableModel):
    def __init__(self, voxel_um3: float) -> None:
        super().__init__()
        self.voxel_um3, self.table = voxel_um3, {name: np.empty(0) for name in COLUMNS.values()}

    def rowCount(self, _parent: Any = None) -> int:
        return len(self.table["neuron"])

    def columnCount(self, _parent: Any = None) -> int:
        return len(COLUMNS)

    def headerData(self, section: int, orientation: Any, role: Any = Role.DisplayRole) -> Any:
        across = orientation == Qt.Orientation.Horizontal
        return list(COLUMNS)[section] if across and role == Role.DisplayRole else None

    def data(self, index: Any, role: Any = Role.DisplayRole) -> Any:
        row = chosen(self.table, index.row())
        if role == Role.DisplayRole:
            size, mark = f"{row['voxels'] * self.voxel_um3:,.0f}", "✓" if row["checked"] else ""
            return (str(row["neuron"]), size, f"{row['confidence']:.2f}", mark)[index.column()]
        if role == Role.DecorationRole and not index.column():
            return QColor(*neuron_colours(row["neuron"])[0].tolist())
        if row["kind"] != "neuron":
            tip = f"It seems to be a {KINDS[str(row['kind'])][0]}."
            return {Role.ForegroundRole: QColor("gray"), Role.ToolTipRole: tip}.get(role)
        return None


class NeuronList(QTableView):
    picked = Signal(list)

    def __init__(self, voxel_um3: float) -> None:
        super().__init__()
        self._rows, self._following = _Rows(voxel_um3), False
        self.setModel(self._rows)
        self.setSelectionBehavior(QTableView.SelectionBehavior.SelectRows)
        self.verticalHeader().hide()
        self.verticalHeader().setDefaultSectionSize(22)
        header = self.horizontalHeader()
        header.setSectionResizeMode(QHeaderView.ResizeMode.Stretch)
        header.setSectionResizeMode(len(COLUMNS) - 1, QHeaderView.ResizeMode.ResizeToContents)
        self.setMinimumWidth(4 * self.fontMetrics().horizontalAdvance("Confidence") + 40)
        header.setSortIndicator(2, Qt.SortOrder.DescendingOrder)
        header.setSortIndicatorShown(True)
        header.sortIndicatorChanged.connect(lambda *_: self.fill(self._rows.table))
        self.selectionModel().selectionChanged.connect(self._tell)

    def selectionCommand(self, index: Any, event: Any = None) -> Any:
        """Shift adds one neuron, as it does in the image, and not a range."""
        flags = QItemSelectionModel.SelectionFlag
        if isinstance(event, QMouseEvent) and event.modifiers() & Qt.KeyboardModifier.ShiftModifier:
            pressed = event.type() == QMouseEvent.Type.MouseButtonPress
            return flags.Toggle | flags.Rows if pressed else flags.NoUpdate
        return super().selectionCommand(index, event)

    def listed(self) -> list[int]:
        return list(map(int, self._rows.table["neuron"]))

    def selected(self) -> list[int]:
        rows = [index.row() for index in self.selectionModel().selectedRows()]
        return list(self._rows.table["neuron"][rows].tolist())

    def fill(self, neurons: Table) -> None:
        header, selected = self.horizontalHeader(), self.selected()
        keys = neurons[list(COLUMNS.values())[header.sortIndicatorSection()]].astype(float)
        sign = 1 if header.sortIndicatorOrder() == Qt.SortOrder.AscendingOrder else -1
        self._rows.beginResetModel()
        self._rows.table = chosen(neurons, np.argsort(sign * keys, kind="stable"))
        self._rows.endResetModel()
        self.select(selected)

    def select(self, neurons: Sequence[int]) -> None:
        """Without a signal."""
        selection, rows = QItemSelection(), self._rows
        for row in np.flatnonzero(np.isin(rows.table["neuron"], neurons)).tolist():
            selection.select(rows.index(row, 0), rows.index(row, len(COLUMNS) - 1))
        self._following = True
        self.selectionModel().select(selection, QItemSelectionModel.SelectionFlag.ClearAndSelect)
        self._following = False
        if not selection.isEmpty():
            self.scrollTo(selection.indexes()[-1])

    def _tell(self, *_: Any) -> None:
        if not self._following:
            self.picked.emit(self.selected())
