"""With this folder on PYTHONPATH, the table of checks has one more row, in the tests and in their jobs alike."""

import sys
from importlib.machinery import PathFinder, SourceFileLoader
from importlib.util import spec_from_loader

ROW = '    "swelling": __import__("swelling").Swelling(),\n'


class WithRow(SourceFileLoader):
    @classmethod
    def find_spec(cls, name, path, target=None):
        if name != "pygnep.validation.table":
            return None
        return spec_from_loader(name, cls(name, PathFinder.find_spec(name, path).origin))

    def get_code(self, name):
        before, start, after = self.get_source(name).partition('    "eos": ')
        return self.source_to_code(before + ROW + start + after, self.path)


sys.meta_path.insert(0, WithRow)
