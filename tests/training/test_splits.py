"""A data set's own split is used, and a run always says which photos it holds out."""

from dataclasses import replace

import pytest

import torch_rcc as rcc
from torch_rcc.training.recipe import Recipe
from torch_rcc.training.splits import split_photos

CLASSES = [f"class{number}/{name}.png" for number in range(6) for name in "ab"]
# The photos to train on, those to validate on, those that do neither, and the lists.
LAYOUTS = {
    "plain": (["train/a.png"], ["Val/a.png"], ["test/a.png", "kodak/a.png"], {}),
    "other words": (["training/a.png"], ["dev/a.png"], ["eval/a.png", "holdout/a.png", "tests/a.png"], {}),
    "only a test": (["train/a.png"], ["test/a.png"], [], {}),
    "COCO": (["images/train2017/1.jpg"], ["images/val2017/2.jpg"], ["images/test2017/3.jpg"], {}),
    "DIV2K": (["DIV2K_train_HR/1.png", "DIV2K_train_LR/X2/1.png"], ["DIV2K_valid_HR/2.png"], [], {}),
    "shards": (["train_0/a.jpg", "train_f/b.jpg"], ["validation/c.jpg"], [], {}),
    "camel case": (["TrainSet/a.png", "trainB/a.png"], ["testA/a.png"], [], {}),
    "classes within": (["train/test tube/a.png"], ["val/train/a.png"], [], {}),
    "classes alone": (["bullet_train/a.png", *CLASSES], ["test_tube/a.png"], [], {}),
    "no folder to train on": (["a.png", "latest/a.png"], ["testing/a.png"], [], {}),
    "Vimeo-90K": (
        ["sequences/00001/0001/im1.png", "sequences/00001/0001/im2.png"],
        ["sequences/00001/0266/im1.png"],
        ["sequences/00002/0001/im1.png"],
        {"sep_trainlist.txt": "00001/0001\n\n", "sep_testlist.txt": "00001/0266\r\n"},
    ),
    "VOC": (
        ["JPEGImages/1.jpg"],
        ["JPEGImages/2.jpg"],
        [],
        {"ImageSets/Main/trainval.txt": "1\n2\n", "ImageSets/Main/val.txt": "2\n"},
    ),
    "labels": (
        ["a/my photo.png", "a/x.png"],
        ["b/x.png"],
        [],
        {"train.txt": "./a/my photo.png\na/x.png 0\n", "val.csv": 'name,label\n"b\\x.png",1\n'},
    ),
    "pandas": (
        ["0.png", "1.png", "2/a.png"],
        ["my, photo.png", "z.png"],
        [],
        {"val.csv": ',name,label\n0,"my, photo.png",1\n1,z.png,2\n'},
    ),
    "pandas, without suffixes": (["0.png", "1.png"], ["7.png", "9.png"], [], {"val.csv": ",id\n0,7\n1,9\n"}),
    "tabs": (["a.png"], ["a b.png"], [], {"val.tsv": "3\ta b.png\tsome cat\n"}),
    "a label after spaces": (["a.png"], ["a b.png", "it's.png"], [], {"val.txt": "a b.png 1\nit's.png 2"}),
    "quotes": (["a.png"], ['a "b".png', "a c.png"], [], {"val.csv": '"a ""b"".png";1\n\'a c.png\';2'}),
    "decomposed accents": (
        ["a.png"],
        ["caf\u00e9.png", "ne\u0301.png"],
        [],
        {"val.txt": "cafe\u0301.png\nn\u00e9.png"},
    ),
    "a list in each folder": (["x/1.png"], ["y/1.png"], [], {"x/train.txt": "1.png", "y/val.txt": "1.png"}),
    "lists above their folders": (["train/1.png"], ["val/1.png"], [], {"train.txt": "1.png", "val.txt": "1.png"}),
    "a list within the folder to train on": (["train/a.png"], ["train/b.png"], [], {"val.txt": "b.png"}),
}


def split(folder, photos, lists=None, encoding="utf-8", **changes):
    for name, text in (dict.fromkeys(photos, "") | (lists or {})).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(text.encode(encoding))
    notes = []
    parts = split_photos(folder, replace(Recipe(), **changes), notes.append)
    return [[path.relative_to(folder).as_posix() for path in part] for part in parts], "\n".join(notes)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_data_sets_own_split_is_used(layout, encoding, tmp_path):
    training, validation, neither, lists = LAYOUTS[layout]
    parts, notes = split(tmp_path, [*training, *validation, *neither], lists, encoding)
    assert parts == [sorted(training), validation]
    source = list(lists)[-1] if lists else validation[0].removeprefix("images/").partition("/")[0]
    assert source.removesuffix(".txt") in notes.partition("holding out")[2] and "matching no" not in notes


def test_a_list_from_windows_is_read_and_its_idle_lines_are_counted(tmp_path):
    lists = {"val.txt": "caf\u00e9 \u2013 1.png\ngone.png\nlost.png\n"}
    parts, notes = split(tmp_path, ["a.png", "caf\u00e9 \u2013 1.png"], lists, "cp1252")
    assert parts == [["a.png"], ["caf\u00e9 \u2013 1.png"]]
    assert "val.txt has 2 lines matching no photo, such as 'gone.png'" in notes


def test_lists_beside_the_folder_are_used_if_they_name_photos_to_train_on(tmp_path):
    photos, lists = ["1/im1.png", "2/im1.png", "3/im1.png"], {"../sep_testlist.txt": "3"}
    assert split(tmp_path / "sequences", photos, lists)[0] == [photos[1:], photos[:1]]
    lists["../sep_trainlist.txt"] = "1\n2\n"
    assert split(tmp_path / "sequences", photos, lists)[0] == [photos[:2], photos[2:]]
    assert split(tmp_path / "sequences", photos, lists | {"val.txt": "2"})[0] == [photos[:1], photos[1:2]]


def test_without_a_split_the_photos_that_are_held_out_are_named(tmp_path):
    photos = ["a.png", "b.png", "test.png", "train/c.png"]
    parts, notes = split(tmp_path, photos, {"notes.txt": "b.png"}, hold_out_every=3)
    assert parts == [photos[1:3], ["a.png", "train/c.png"]]
    assert notes.endswith("training on 2 photos, and holding out a.png, train/c.png")
    assert "holding out none" in split(tmp_path, photos, hold_out_every=0)[1]


def test_what_a_split_leaves_out_or_overrides_is_said(tmp_path):
    notes = split(tmp_path, ["train/a.png", "val/a.png", "other/a.png"], hold_out_every=5)[1]
    assert "leaving out 1 photo" in notes and "hold_out_every has no effect" in notes


def test_test_photos_alone_are_not_trained_on(tmp_path):
    with pytest.raises(rcc.RCCError, match="nothing is left to train on"):
        split(tmp_path, ["val2017/a.png", "test2017/a.png"])
