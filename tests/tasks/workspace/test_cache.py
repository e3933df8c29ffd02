import os

import pytest

from orderlib.errors import InputError
from orderlib.tasks.workspace.cache import Cache, size_limit


@pytest.fixture
def cache(tmp_path):
    return Cache(tmp_path, limit=3500)


def test_force_finds_only_the_new_value_and_keeps_it(cache):
    cache.put("key", "old")
    forced = Cache(cache.folder, cache.limit, force=True)
    assert (cache.get("key"), forced.get("key")) == ("old", None)
    forced.put("key", "new")
    assert (cache.get("key"), forced.get("key")) == ("new", "new")


def test_any_damage_is_a_miss(cache):
    cache.put("key", [0.25, 0.5])
    (entry,) = cache.folder.iterdir()
    whole = entry.read_bytes()
    for place in range(len(whole)):
        entry.write_bytes(whole[:place])
        assert cache.get("key") is None
        entry.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        assert cache.get("key") is None
    entry.write_bytes(whole)
    assert cache.get("key") == [0.25, 0.5]


def test_an_entry_under_another_name_is_a_miss(cache):
    cache.put("one", 1)
    (entry,) = cache.folder.iterdir()
    entry.rename(entry.with_stem("two"))
    assert cache.get("two") is None


def test_the_entries_used_longest_ago_go_first(cache):
    with cache:
        for age, key in enumerate("abcde"):
            cache.put(key, bytes(1000))
            os.utime(next(cache.folder.glob(f"{key}.*")), (age, age))
        cache.get("a")
    assert [key for key in "abcde" if cache.get(key)] == ["a", "d", "e"]
    assert cache.size() <= cache.limit


def test_clearing_spares_other_files_and_a_write_that_is_under_way(cache):
    cache.put("key", 1)
    for name in ("notes.txt", ".partial-1-new.cache1", ".partial-2-dead.cache1"):
        (cache.folder / name).write_text("x")
    os.utime(cache.folder / ".partial-2-dead.cache1", (0, 0))
    cache.clear()
    assert sorted(path.name for path in cache.folder.iterdir()) == [".partial-1-new.cache1", "notes.txt"]


@pytest.mark.parametrize("text", ["2GB", "-1", "nan", "inf"])
def test_a_bad_limit_is_refused(text, monkeypatch):
    monkeypatch.setenv("MDP_ORDER_CACHE_MB", text)
    with pytest.raises(InputError, match="MDP_ORDER_CACHE_MB"):
        size_limit()
