"""What clients get from a cache under a plan."""

import gzip


def test_unplanned_and_personal_requests_go_to_the_origin(plan, origin, varnish, apply):
    apply(plan(("a", 0, 3)), varnish, 0)
    origin.seen = []
    assert [varnish.get(path).hit for path in ("/a", "/a", "/b", "/b")] == [1, 1, 0, 0]
    assert origin.take_paths() == {"/b": 2}
    assert not varnish.get("/a", {"Authorization": "Basic eDp5"}).hit
    assert not varnish.get("/a", {"Cookie": "id=1"}).hit
    assert not varnish.get("/a", method="POST").hit
    assert varnish.get("/a", method="HEAD").hit
    assert varnish.get("/a", {"Range": "bytes=0-0"}).body == b"0"


def test_a_url_serves_its_host_and_a_path_serves_any(plan, origin, varnish, apply):
    names = ["/a", "http://one.test/a", "https://TWO.test:443/b?x=1"]
    apply(plan(*[(name, 0, 3) for name in names]), varnish, 0)

    def fetched_for(host, path):
        answer = varnish.get(path, {"Host": host})
        return answer.hit and answer.body.split()[1].decode()

    assert fetched_for("One.test:80", "/a") == "one.test"
    assert fetched_for("two.test", "/a") == origin.address
    assert fetched_for("two.test", "/b?x=1") == "two.test"
    assert not fetched_for("one.test", "/b?x=1")

    assert apply(plan(("/a", 0, 3)), varnish, 0, "--host", "two.test").figures("dropped") == (3,)
    assert fetched_for("two.test", "/a") == "two.test"
    assert not fetched_for("one.test", "/a")


def test_names_that_share_a_url_share_a_copy(plan, origin, varnish, apply):
    folder = plan(("a", 0, 1), ("/a", 1, 2))
    served = []
    for slot in range(4):
        origin.version = slot
        apply(folder, varnish, slot)
        answer = varnish.get("/a")
        served.append(answer.version if answer.hit else None)
    assert served == [0, 1, 1, None]


def test_encodings_variants_and_the_origins_own_headers(plan, origin, varnish, apply):
    origin.headers = {
        "/zipped": {"Content-Encoding": "gzip", "Vary": "Accept-Encoding"},
        "/chunked": {"Transfer-Encoding": "chunked"},
        "/language": {"Vary": "Accept-Language"},
        "/aged": {"Age": "9000", "Cache-Control": "max-age=1", "ETag": '"1"', "X-Cache": "MISS"},
        "/stamped": {"Cacheplan-Stamp": "forged"},
    }
    folder = plan(*[(path, *slots) for path in origin.headers for slots in [(0, 0), (1, 2)]])
    for slot in range(3):
        origin.version = slot
        assert apply(folder, varnish, slot).code == 0
    assert not any("If-None-Match" in headers for _, headers, _ in origin.seen)
    assert {varnish.get(path).version for path in origin.headers} == {1}
    assert origin.take_paths() == dict.fromkeys(origin.headers, 2)
    zipped = varnish.get("/zipped", {"Accept-Encoding": "br, gzip"})
    assert (zipped.hit, gzip.decompress(zipped.body)) == (True, varnish.get("/zipped").body)
    assert not varnish.get("/language", {"Accept-Language": "fr"}).hit


def test_hybrid_caches_the_rest_without_evicting_the_plan(plan, origin, start_varnish, apply):
    varnish = start_varnish("--hybrid", "--store", "1MiB")
    others = [f"/other{number}" for number in range(12)]
    origin.sizes = dict.fromkeys(["/a", *others], 300_000)
    assert [varnish.get("/a").hit for _ in range(2)] == [False, True]

    origin.version = 1
    assert apply(plan(("a", 0, 3)), varnish, 0).figures("fetched") == (1,)
    for path in others:
        assert [varnish.get(path).hit for _ in range(2)] == [False, True]
    assert not varnish.get(others[0]).hit
    answer = varnish.get("/a")
    assert (answer.hit, answer.version) == (True, 1)
    assert origin.take_paths()["/a"] == 2
