"""Logins may overtake each other under the strict counter, and a clone is still caught."""

import random
import ssl
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import pg_peers as peers
from support import pg_wire as wire
from support.pg_peers import ask, dial, log_in, signed_by, start_tls
from support.pg_wire import AUTHENTICATION_OK as OK


@pytest.fixture
def signed(method, role, key):
    """Gets a challenge and signs it. Gives a function that ends the login and says if it got in."""

    def sign(server, counter):
        sock, last = peers.prepare(method, server.port, wire.startup(role), key, counter=counter)

        def finish():
            with sock:
                answer = ask(sock, last)
            assert answer == OK or wire.error_of(answer)[0] == "28000"
            return answer == OK

        return finish

    return sign


def test_a_counter_must_be_new_and_exceed_those_accepted_before_its_challenge(serve, method, signed):
    one, other = serve("--method", method), serve("--method", method)
    assert signed(one, 10)()
    waiting = [signed(other, counter) for counter in (15, 15, 11, 19, 20, 10, 9, 0, 14)]
    assert signed(one, 20)()
    after = signed(other, 12)
    assert [finish() for finish in waiting] == [True, False, True, True, False, False, False, False, True]
    assert not after()
    assert other.log.count("is not greater than the stored 20 (a cloned key?)") == 6
    assert signed(other, 21)()


def test_any_interleaving_on_two_servers_follows_the_rule(serve, method, signed):
    servers, chance = [serve("--method", method) for _ in range(2)], random.Random(58324)
    accepted, waiting, seen = [0], [], set()
    for _ in range(120):
        if len(waiting) < chance.randrange(1, 9):
            counter = max(1, max(accepted) + chance.randrange(-2, 6))
            waiting.append((counter, max(accepted), signed(chance.choice(servers), counter)))
            continue
        counter, floor, finish = waiting.pop(chance.randrange(len(waiting)))
        good = counter > floor and counter not in accepted
        assert finish() == good, (counter, floor, accepted)
        seen.add((good, counter > floor, counter > max(accepted)))
        accepted += [counter] * good
    assert len(seen) == 4


def test_of_two_overtaken_logins_with_one_counter_one_gets_in(serve, method, signed):
    servers, together = [serve("--method", method) for _ in range(2)], threading.Barrier(2)

    def race(finish):
        together.wait(peers.TIMEOUT)
        return finish()

    with ThreadPoolExecutor(2) as threads:
        for counter in range(1, 40, 2):
            twins = [signed(server, counter) for server in servers]
            assert signed(servers[0], counter + 1)()
            assert sorted(threads.map(race, twins)) == [False, True]


def test_to_connect_early_is_not_to_be_challenged_early(serve, role, key):
    by_tls, by_sasl = serve(), serve("--method", "fido2")
    with dial(by_tls.port) as first, dial(by_sasl.port) as second:
        first.sendall(wire.SSL_REQUEST)
        assert first.recv(1) == b"S"
        ask(second, wire.startup(role))
        assert log_in("fido2tls", by_tls.port, role, key, counter=9) == OK
        with start_tls(first, signed_by(key, counter=5), direct=True) as tls:
            ask(tls, wire.startup(role))
        challenge = ask(second, wire.message(b"p", b"FIDO2\0" + wire.counted(key.point)))[1][5:37]
        ask(second, peers.sasl_response(key.sign(challenge + wire.sha256(b"ssh:"), counter=6)))
    assert "counter 5 is not greater" in by_tls.last_line and "counter 6 is not greater" in by_sasl.last_line


def test_under_tls_1_2_nothing_may_be_overtaken(serve, role, key):
    server = serve("--allow-tls12")
    with (
        start_tls(dial(server.port), signed_by(key, counter=1), version=ssl.TLSVersion.TLSv1_2) as old,
        start_tls(dial(server.port), signed_by(key, counter=2)) as new,
    ):
        assert log_in("fido2tls", server.port, role, key, counter=3) == OK
        assert ask(new, wire.startup(role)) == OK
        assert ask(old, wire.startup(role)) != OK
    assert "counter 1 is not greater than the stored 3" in server.last_line


def test_a_counter_that_was_stored_by_other_means_is_not_undercut(serve, method, signed, postgres, role):
    server = serve("--method", method)
    waiting = signed(server, 3)
    postgres.sql("UPDATE fido2tls.pg_role_pubkeys SET counter = 5 WHERE roleid = %s::regrole", role)
    assert not waiting() and signed(server, 6)()
    postgres.sql("UPDATE fido2tls.pg_role_pubkeys SET counter = 0 WHERE roleid = %s::regrole", role)
    assert signed(server, 1)()


def test_old_ranges_are_cleared(serve, role, key, postgres, register):
    server, own = serve(), f"WHERE roleid = '{role}'::regrole"
    ranges = f"SELECT low, high FROM fido2tls.skipped_counters {own} ORDER BY low"
    assert [log_in("fido2tls", server.port, role, key, counter=n) for n in (3, 4, 7)] == [OK] * 3
    assert postgres.sql(ranges) == [(1, 2), (5, 6)]
    postgres.sql(f"UPDATE fido2tls.skipped_counters SET moment = moment - 601e6 {own} AND low = 1")
    assert log_in("fido2tls", server.port, role, key, counter=8) == OK
    assert postgres.sql(ranges) == [(5, 6)]
    register("--remove", role, key.line)
    assert postgres.sql(ranges) == []


def test_an_account_that_may_only_use_the_key_table_still_serves(sk, serve, postgres, role, new_role):
    key, account, database = wire.Key(), new_role(), postgres.url.removesuffix("postgres") + role
    postgres.sql(f"CREATE DATABASE {role}")
    sk("pg", "register", "--upstream", database, role, key.line)
    rights = (
        f"GRANT USAGE ON SCHEMA fido2tls TO {account}; GRANT ALL ON fido2tls.pg_role_pubkeys TO {account}"
    )
    for counter, change in enumerate([rights, "DROP TABLE fido2tls.skipped_counters"], 1):
        postgres.sql(change, dbname=role)
        server = serve(upstream=database.replace("postgres@", f"{account}@"))
        assert "logins that arrive out of order will look like a cloned key" in server.log
        assert [log_in("fido2tls", server.port, role, key, counter=counter)[0] for _ in "12"] == [b"R", b"E"]
