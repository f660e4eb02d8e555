"""What `check` and `who` make of a rule file that several boxes share."""

CLUSTER = """[inside]
networks = 198.18.0.0/23
[sync]
node = 1
listen = 198.19.0.1:4740
peers = 198.19.0.2:4740, 198.19.0.3:4740
key_file = sync.key
[pool ours]
addresses = 192.0.2.1
hosts = 198.18.0.0/24
port_block = 252
nodes = 1, 2
[pool theirs]
addresses = 192.0.2.2
deterministic = 198.18.1.0/24
nodes = 2, 3
"""


def test_a_box_answers_for_the_pools_of_others_without_the_key(cuckoowall, tmp_path):
    (tmp_path / "rules.ini").write_text(CLUSTER)
    answer = cuckoowall("who", "rules.ini", "192.0.2.2:1024")
    assert (answer.stdout, answer.stderr) == ("198.18.1.1\n", "")
    assert "[pool theirs]" in cuckoowall("check", "rules.ini", "--print").stdout


def test_check_counts_only_this_boxs_share_of_a_pool(cuckoowall, tmp_path):
    (tmp_path / "rules.ini").write_text(CLUSTER)
    checked = cuckoowall("check", "rules.ini")
    assert "sync.key cannot be read" in checked.stderr
    for words in ("Nodes 1, 2 divide its free blocks, so this box gives out 128.",
                  "256 hosts for 128 blocks, oversubscribed 2.0 to 1",
                  "[pool theirs] is left to nodes 2, 3."):
        assert words in checked.stdout
